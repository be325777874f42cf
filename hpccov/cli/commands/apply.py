"""`hpccov apply`: B x for every field x of a variable."""

from hpccov.cli.flags.fields import add_field_flags
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.apply import apply_file

add_arguments = add_field_flags
run = forward_flags(apply_file)

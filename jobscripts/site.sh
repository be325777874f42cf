# shellcheck shell=bash
# What differs between clusters. Every job script reads this file.
# Edit the settings, or export them before sbatch. For the account and the partition, use
# sbatch's own SBATCH_ACCOUNT and SBATCH_PARTITION.

set -eo pipefail

# Load here the modules that hpccov was installed against, and activate its environment:
#   module load openmpi hdf5 petsc
#   source "$HOME/hpccov-env/bin/activate"

# The Python that has hpccov.
: "${HPCCOV_PYTHON:=python3}"

# srun's --mpi: one of those that `srun --mpi=list` gives. Empty: chosen from mpi4py's MPI.
: "${HPCCOV_SRUN_MPI:=}"

# Physical cores on each node. Empty: asked of SLURM.
: "${HPCCOV_NODE_CORES:=}"

# More flags for every srun.
: "${HPCCOV_SRUN_FLAGS=--hint=nomultithread --kill-on-bad-exit}"

# The rest is the same everywhere.

set -u
drivers=$(dirname "${BASH_SOURCE[0]}")/../drivers

if ! library=$("$HPCCOV_PYTHON" -c "
import hpccov, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.get_vendor()[0])"); then
    echo "$HPCCOV_PYTHON cannot load hpccov and MPI: see the settings in ${BASH_SOURCE[0]}" >&2
    exit 2
fi
if [[ -z $HPCCOV_SRUN_MPI ]]; then
    [[ $library == "Open MPI" ]] && HPCCOV_SRUN_MPI=pmix || HPCCOV_SRUN_MPI=pmi2
fi

if [[ -z $HPCCOV_NODE_CORES ]]; then
    read -r sockets each < <(sinfo --noheader --Node --nodes="$SLURMD_NODENAME" --format="%X %Y")
    HPCCOV_NODE_CORES=$((sockets * each < SLURM_CPUS_ON_NODE ? sockets * each : SLURM_CPUS_ON_NODE))
fi
job_cores=$((SLURM_JOB_NUM_NODES * HPCCOV_NODE_CORES))

# launch NODES RANKS THREADS ARGUMENTS...: run Python with THREADS cores for each rank.
launch() {
    local nodes=$1 ranks=$2 threads=$3
    shift 3
    # SLURM 22.05 does not hand the job's --cpus-per-task to srun, so it is always given.
    # shellcheck disable=SC2086
    OMP_NUM_THREADS=$threads srun --mpi="$HPCCOV_SRUN_MPI" $HPCCOV_SRUN_FLAGS \
        --nodes="$nodes" --ntasks="$ranks" --cpus-per-task="$threads" "$HPCCOV_PYTHON" "$@"
}

# run_hpccov COMMAND ARGUMENTS...: on the ranks that sbatch was asked for, or else on every core.
run_hpccov() {
    local nodes=$SLURM_JOB_NUM_NODES threads=${SLURM_CPUS_PER_TASK:-1}
    local ranks=${SLURM_NTASKS:-$((nodes * ${SLURM_NTASKS_PER_NODE:-HPCCOV_NODE_CORES / threads}))}
    launch "$nodes" "$ranks" "$threads" -m hpccov "$@"
}

# measure CORES THREADS ARGUMENTS...: add one row to this job's table, using the fewest nodes.
measure() {
    local cores=$1 threads=$2
    shift 2
    unset SLURM_NTASKS_PER_NODE
    launch $(((cores - 1) / HPCCOV_NODE_CORES + 1)) $((cores / threads)) "$threads" \
        "$drivers/scaling.py" --table "$SLURM_JOB_NAME-$SLURM_JOB_ID.csv" "$@"
}

# doublings FIRST LAST: FIRST, twice that and so on, and LAST.
doublings() {
    local count
    for ((count = $1; count < $2; count *= 2)); do echo "$count"; done
    echo "$2"
}

# The core counts of a scaling study: within a node, or by whole nodes if the job has several.
core_counts() {
    doublings $((SLURM_JOB_NUM_NODES > 1 ? HPCCOV_NODE_CORES : ${SLURM_CPUS_PER_TASK:-1})) "$job_cores"
}

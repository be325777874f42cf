"""netCDF and HDF5 files, whatever they hold."""

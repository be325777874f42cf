"""The one reader of observations: text tables, data frames, station netCDF, IODA and DART."""

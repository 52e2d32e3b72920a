"""Tables in, NetCDF out, and the download of the paper's data."""

"""FITS, HDF5, Parquet and text, whatever they hold."""

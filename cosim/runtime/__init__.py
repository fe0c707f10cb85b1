"""Where agents run: in this process, or on Dask workers."""

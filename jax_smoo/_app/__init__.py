"""The command line, plots, tables and data sets. Imported on first use."""

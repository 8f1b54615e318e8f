"""GPAW as an engine of the charge loop."""

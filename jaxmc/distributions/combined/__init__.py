"""The laws that are built from other laws."""

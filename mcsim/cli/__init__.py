"""The mcsim command."""

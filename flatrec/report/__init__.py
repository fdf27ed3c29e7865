"""What every result can do: be written, read back, drawn and shown."""

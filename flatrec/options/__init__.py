"""Every option, declared once. Nothing slow is imported here, so that the command's help comes at once."""

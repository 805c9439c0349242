"""What can be measured. Each module or folder here that sets `METHOD` adds one; see protocol.py."""

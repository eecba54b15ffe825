"""From files to scenes and back."""

"""What every layer needs and no model: errors, checks of arguments, text and files."""

"""What is studied: equations, parameter names and valid ranges."""

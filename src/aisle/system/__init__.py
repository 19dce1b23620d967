"""What aisle needs from Python and the operating system: files, output, memory and imports."""

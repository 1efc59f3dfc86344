"""Tables in every format, and outputs that appear whole or not at all."""

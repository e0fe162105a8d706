"""What the builders share: how a table is declared, and how stored ones are read, written and checked."""

"""What a spreadsheet would take for a formula."""

# Where a cell would open with a sign that starts a formula, also in a spreadsheet that splits at semicolons or tabs.
FORMULA = r"((?:^|[;\t\r\n])[\s\x22]*)([=+\-@\uff1d\uff0b\uff0d\uff20])"
CONTROL = r"^([\t\r\n])"

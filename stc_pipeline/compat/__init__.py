"""What only programs written for earlier releases need. The product imports nothing from here but `keep_old_paths`."""

"""A model of powerline communication after the REMPLI final report, section 2.3. It needs no extra."""

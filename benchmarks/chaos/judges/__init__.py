"""What the chaos run holds against the programs. No judge asks a program what it ought to have done."""

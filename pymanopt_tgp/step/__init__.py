"""How far to go along a curve: trial steps, and the rules that accept one."""

"""The kinds of kink. Each is a support function, k(a) = max over s in C of s·a."""

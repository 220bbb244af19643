"""Second stage: rewrites the graph so that each kink, however spelled, is a node with a rule."""

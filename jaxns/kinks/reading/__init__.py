"""First stage: reads a trace into a graph, and finds how far it can be differentiated."""

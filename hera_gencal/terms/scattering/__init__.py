"""What a neighbour scatters into other patterns than its own beam."""

"""The search behind `pareto`: rounds of lanes, each aimed by what the earlier ones found."""

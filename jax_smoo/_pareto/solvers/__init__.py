"""The method behind `pareto`: each lane descends towards a point that the search aims it at."""

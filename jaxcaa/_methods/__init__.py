"""The methods: state machines that take one evaluation of the map and name the next point."""

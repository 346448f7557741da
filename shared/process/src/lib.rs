//! Starts children, reads their output and ends their whole trees.

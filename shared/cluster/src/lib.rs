//! Connects to the Kubernetes API and explains its refusals.

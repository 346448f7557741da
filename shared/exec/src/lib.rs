//! The /exec HTTP API over one backend trait.

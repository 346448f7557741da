//! The audited staff console and its command-line client.

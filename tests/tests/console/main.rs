//! The staff console: tokens, the terminal, its records and the command-line client.
#![allow(clippy::unwrap_used)]

mod client;
mod commands;
mod container;
mod lifetime;
mod pod;
mod records;
mod seats;
mod terminal;
mod tmux;
mod tokens;

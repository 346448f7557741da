//! Keeps the API server double honest: the real kubectl must work against it.
#![allow(clippy::unwrap_used)]

mod access;
mod controllers;
mod exec;
mod faults;
mod kubectl;
mod links;
mod objects;

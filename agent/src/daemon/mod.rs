//! The running agent, `southd run`: its state, its event loop, and the step that makes the kernel match the goal.

mod admit;
mod agent;
mod event_loop;
mod memory;
mod node_task;
mod nodes;
mod publisher;
mod reconcile;
mod requests;
mod updates;

pub use self::event_loop::run;

//! Where recovered data goes: a file, a helper server, or a live one. Both kinds of server are fed as replicas.

pub mod feed;
pub mod file;
pub mod helper;
pub mod live;
pub mod pipeline;
pub mod watch;
pub mod writeback;

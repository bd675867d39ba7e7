//! Sockets: TCP or TLS behind one type, compression, admission of connections, sendfile, and a precise timer.

mod buffers;
mod compressed;
mod gate;
mod inbox;
mod listen;
mod pause;
mod socket;
mod source_ports;
mod stream;
mod tls;
mod turn;

pub use buffers::Buffers;
pub use compressed::{Compressor, Traffic};
pub use gate::{Gate, Pass, raise_descriptor_limit};
pub use inbox::{Inbox, without_waiting};
pub use listen::{canonical, listen};
pub use pause::Pause;
pub use socket::Sink;
pub use source_ports::SourcePorts;
pub use stream::{Stream, resolve};
pub use tls::{Tls, provider as crypto_provider};
pub use turn::let_woken_tasks_run;

//! The points at which a sidecar in node mode follows its server differently from a plain proxy.

use std::convert::Infallible;
use std::sync::Arc;

use crate::protocol::{Info, Position};
use crate::proxy::Proxy;
use crate::upstream::connection::client::Client;
use crate::upstream::error::UpstreamError;
use crate::upstream::stream::intake::Start;
use crate::upstream::stream::relay;

pub trait Mode: Send + Sync + 'static {
    /// Whether to ask for the stream of a server that the guard has let pass.
    fn admit(&self, _info: Option<&Info>) -> impl Future<Output = Result<(), UpstreamError>> + Send {
        std::future::ready(Ok(()))
    }

    /// Where to begin a new history with no snapshot. `None` asks for a full sync.
    fn head_to_join(&self, _info: &Info) -> impl Future<Output = Result<Option<Position>, UpstreamError>> + Send {
        std::future::ready(Ok(None))
    }

    /// Cuts short the pause between two attempts.
    fn retry_wanted(&self) -> impl Future<Output = ()> + Send {
        std::future::pending()
    }

    /// Runs the link while it is up.
    fn relay(&self, master: Client, start: Start<'_>)
    -> impl Future<Output = Result<Infallible, UpstreamError>> + Send;
}

pub struct Plain(pub Arc<Proxy>);

impl Mode for Plain {
    async fn relay(&self, master: Client, start: Start<'_>) -> Result<Infallible, UpstreamError> {
        relay::run(&self.0, master, start).await
    }
}

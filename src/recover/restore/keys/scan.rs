//! Lists the helper's keys that match, a page ahead of whoever takes them.

use std::collections::VecDeque;

use crate::recover::target::pipeline::{Pipeline, ReplyHead};
use crate::upstream::ClientError;

const PAGE: &[u8] = b"1000";

pub struct KeyScan<'a> {
    connection: &'a mut Pipeline,
    glob: &'a [u8],
    page: VecDeque<Vec<u8>>,
    /// Another page has been asked for.
    has_more: bool,
}

impl<'a> KeyScan<'a> {
    pub async fn start(connection: &'a mut Pipeline, database: u32, glob: &'a [u8]) -> Result<Self, ClientError> {
        connection.select(database).await?;
        let mut scan = Self { connection, glob, page: VecDeque::new(), has_more: true };
        scan.ask(b"0").await?;
        Ok(scan)
    }

    async fn ask(&mut self, cursor: &[u8]) -> Result<(), ClientError> {
        self.connection.push(&[b"SCAN", cursor, b"MATCH", self.glob, b"COUNT", PAGE]);
        self.connection.flush().await
    }

    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, ClientError> {
        while self.page.is_empty() && self.has_more {
            self.array().await?;
            let cursor = self.connection.bulk().await?;
            self.has_more = cursor != b"0";
            if self.has_more {
                self.ask(&cursor).await?;
            }
            for _ in 0..self.array().await? {
                self.page.push_back(self.connection.bulk().await?);
            }
        }
        Ok(self.page.pop_front())
    }

    async fn array(&mut self) -> Result<u64, ClientError> {
        match self.connection.head().await? {
            ReplyHead::Array(len) => Ok(len),
            other => Err(other.unexpected()),
        }
    }
}

//! One session of libunftp, at the other end of a loopback connection.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use libunftp::ServerBuilder;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::backend::Visit;

pub(super) struct Engine(BufReader<TcpStream>);

/// A whole reply, with its line ends.
pub(super) struct Reply(pub String);

impl Reply {
    pub fn new(code: u16, words: &str) -> Self {
        Self(format!("{code} {words}\r\n"))
    }

    pub fn code(&self) -> u16 {
        self.0.get(..3).and_then(|digits| digits.parse().ok()).unwrap_or(500)
    }
}

impl Engine {
    /// Starts the session, and gives its greeting. It ends when the engine is dropped.
    pub async fn start(visit: Visit) -> Result<(Self, Reply)> {
        let door = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let ours = TcpStream::connect(door.local_addr()?).await?;
        let (theirs, from) = door.accept().await?;
        ensure!(from == ours.local_addr()?, "another program connected in between");
        [&ours, &theirs].into_iter().try_for_each(|end| end.set_nodelay(true))?;

        let authenticator = Arc::new(visit.clone());
        let server =
            ServerBuilder::with_authenticator(Box::new(move || visit.clone()), authenticator)
                .greeting("rks takes event-message files")
                .passive_ports(0..=0)
                // The relay does the timing out.
                .idle_session_timeout(86_400)
                .build()?;
        tokio::spawn(server.service(theirs));
        let mut engine = Self(BufReader::new(ours));
        let greeting = engine.reply().await?;
        Ok((engine, greeting))
    }

    pub async fn ask(&mut self, line: &str) -> Result<Reply> {
        self.0.write_all(format!("{line}\r\n").as_bytes()).await?;
        self.reply().await
    }

    pub async fn reply(&mut self) -> Result<Reply> {
        let mut text = String::new();
        loop {
            let start = text.len();
            ensure!(self.0.read_line(&mut text).await? > 0, "the session has ended");
            // The last line starts with the first one's code and no hyphen.
            if text[start..].get(..3) == text.get(..3)
                && text.as_bytes().get(start + 3) != Some(&b'-')
            {
                return Ok(Reply(text));
            }
        }
    }

    /// The engine's end of the next transfer.
    pub async fn open_data(&mut self) -> Result<TcpStream> {
        let reply = self.ask("EPSV").await?;
        let port = reply
            .0
            .split('|')
            .nth(3)
            .and_then(|port| port.parse().ok())
            .context("no data port was given")?;
        Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?)
    }
}

//! The proxy's loopback connection to the libunftp session that serves one client.

use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use libunftp::ServerBuilder;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::backend::Backend;
use super::reply::Reply;

pub(super) struct Upstream(BufReader<TcpStream>);

impl Upstream {
    /// Starts a libunftp session and returns its greeting. The session ends when `Self` is dropped.
    pub async fn start(backend: Backend) -> Result<(Self, Reply)> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let proxy_end = TcpStream::connect(listener.local_addr()?).await?;
        let (server_end, from) = listener.accept().await?;
        ensure!(
            from == proxy_end.local_addr()?,
            "another process connected to the internal FTP port"
        );
        [&proxy_end, &server_end].into_iter().try_for_each(|end| end.set_nodelay(true))?;

        let authenticator = Arc::new(backend.clone());
        let server =
            ServerBuilder::with_authenticator(Box::new(move || backend.clone()), authenticator)
                .greeting("rks takes event-message files")
                .passive_ports(0..=0)
                // The proxy enforces the idle timeout.
                .idle_session_timeout(86_400)
                .build()?;
        tokio::spawn(server.service(server_end));
        let mut upstream = Self(BufReader::new(proxy_end));
        let greeting = upstream.reply().await?;
        Ok((upstream, greeting))
    }

    /// Sends a command, and reads its first reply.
    pub async fn command(&mut self, line: &str) -> Result<Reply> {
        self.0.write_all(format!("{line}\r\n").as_bytes()).await?;
        self.reply().await
    }

    pub async fn reply(&mut self) -> Result<Reply> {
        let mut text = String::new();
        loop {
            let start = text.len();
            ensure!(self.0.read_line(&mut text).await? > 0, "the session has ended");
            // The last line of a reply starts with the same code as the first, without a hyphen.
            if text[start..].get(..3) == text.get(..3)
                && text.as_bytes().get(start + 3) != Some(&b'-')
            {
                return Ok(Reply(text));
            }
        }
    }

    /// Opens the data connection to libunftp for the next transfer.
    pub async fn open_data(&mut self) -> Result<TcpStream> {
        let reply = self.command("EPSV").await?;
        let port = reply
            .0
            .split('|')
            .nth(3)
            .and_then(|port| port.parse().ok())
            .context("no data port was given")?;
        Ok(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?)
    }
}

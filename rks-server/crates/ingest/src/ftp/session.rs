//! The proxy for one client's control connection. It handles the commands for TLS and for data
//! connections itself, and forwards all other commands to libunftp.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::backend::{Backend, Resources};
use super::data::{self, DataMode, Stream};
use super::reply::Reply;
use super::upstream::Upstream;

const MAX_LINE: u64 = 1024;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);
const IDLE_TIMEOUT: Duration = Duration::from_secs(300);

/// Serves one client until it quits, disconnects or times out.
pub(super) async fn run(client: TcpStream, resources: Arc<Resources>) -> Result<()> {
    let settings = resources.settings.borrow().clone();
    let ftp = settings.ftp.clone().context("FTP has been switched off")?;
    let (local, peer) =
        (client.local_addr()?.ip().to_canonical(), client.peer_addr()?.ip().to_canonical());
    client.set_nodelay(true)?;
    let backend = Backend::new(resources, ftp, peer);
    let (upstream, greeting) = Upstream::start(backend.clone()).await?;
    let mut session = Session {
        client: BufReader::new(Box::new(client)),
        upstream,
        backend,
        local,
        tls: settings.ftp_tls.clone(),
        is_secure: false,
        protects_data: false,
        data_mode: None,
    };
    session.send(greeting).await?;

    let login_deadline = Instant::now() + LOGIN_TIMEOUT;
    loop {
        let deadline =
            if session.is_logged_in() { Instant::now() + IDLE_TIMEOUT } else { login_deadline };
        let mut line = Vec::new();
        let mut limited = (&mut session.client).take(MAX_LINE);
        let read = timeout_at(deadline, limited.read_until(b'\n', &mut line)).await;
        let reply = match read {
            Ok(Ok(0) | Err(_)) => return Ok(()),
            Ok(Ok(_)) if line.ends_with(b"\n") => session.execute(&decode_command(&line)).await?,
            Ok(Ok(_)) => Some(Reply::new(421, "The command is too long")),
            Err(_) => Some(Reply::new(421, "The session has been idle too long")),
        };
        let Some(reply) = reply else { continue };
        let is_last = [221, 421].contains(&reply.code());
        session.send(reply).await?;
        if is_last {
            return Ok(session.client.shutdown().await?);
        }
    }
}

struct Session {
    client: BufReader<Box<dyn Stream>>,
    upstream: Upstream,
    backend: Backend,
    local: IpAddr,
    tls: Option<TlsAcceptor>,
    is_secure: bool,
    protects_data: bool,
    data_mode: Option<DataMode>,
}

impl Session {
    /// Executes a command. Returns its final reply, or `None` if that reply has already been sent.
    async fn execute(&mut self, line: &str) -> Result<Option<Reply>> {
        let (verb, argument) = line.split_once(' ').unwrap_or((line, ""));
        let (verb, option) = (verb.to_ascii_uppercase(), argument.trim().to_ascii_uppercase());
        let requires_tls = self.backend.ftp.require_tls;
        Ok(Some(match verb.as_str() {
            "AUTH" if self.tls.is_none() => Reply::new(502, "TLS is not set up here"),
            "AUTH" if self.is_secure || !option.starts_with("TLS") => {
                Reply::new(504, "Only AUTH TLS is supported, and only once in a session")
            }
            "AUTH" => return self.start_tls().await.map(|()| None),
            "PBSZ" | "PROT" if !self.is_secure => Reply::new(503, "Send AUTH TLS first"),
            "PBSZ" => Reply::new(200, "PBSZ=0"),
            "PROT" if option == "P" || (option == "C" && !requires_tls) => {
                self.protects_data = option == "P";
                Reply::new(200, "Protection is set")
            }
            "PROT" | "CCC" => Reply::new(534, "That protection is not allowed here"),
            "FEAT" => self.features(),
            "USER" | "PASS" if requires_tls && !self.is_secure => {
                Reply::new(534, "TLS is required; send AUTH TLS")
            }
            "PASV" | "EPSV" | "PORT" | "EPRT" if !self.is_logged_in() => {
                Reply::new(530, "Log in first")
            }
            "EPSV" if option == "ALL" => Reply::new(200, "EPSV ALL is accepted"),
            "PASV" | "EPSV" => self.passive(verb == "EPSV").await,
            "PORT" => self.active(data::parse_port(argument)),
            "EPRT" => self.active(data::parse_eprt(argument)),
            "STOR" | "STOU" | "APPE" => self.transfer(line, true).await?,
            "LIST" | "NLST" | "MLSD" | "RETR" => self.transfer(line, false).await?,
            _ => {
                if verb == "TYPE" {
                    self.backend.state().is_ascii_mode = option.starts_with('A');
                }
                let reply = timeout(IDLE_TIMEOUT, self.upstream.command(line)).await??;
                self.with_explanation(reply)
            }
        }))
    }

    fn is_logged_in(&self) -> bool {
        self.backend.state().user.is_some()
    }

    async fn send(&mut self, reply: Reply) -> Result<()> {
        timeout(IDLE_TIMEOUT, async {
            self.client.write_all(reply.0.as_bytes()).await?;
            Ok(self.client.flush().await?)
        })
        .await?
    }

    /// Replaces libunftp's fixed text with the back end's explanation, if there is one.
    fn with_explanation(&self, reply: Reply) -> Reply {
        let explanation = self.backend.state().explanation.take();
        explanation.map(|explanation| Reply::new(reply.code(), &explanation)).unwrap_or(reply)
    }

    /// Any plaintext that the client sent after AUTH TLS is dropped with the read buffer.
    async fn start_tls(&mut self) -> Result<()> {
        self.send(Reply::new(234, "Start TLS")).await?;
        let plain =
            std::mem::replace(&mut self.client, BufReader::new(Box::new(tokio::io::empty())))
                .into_inner();
        let secured =
            timeout(LOGIN_TIMEOUT, self.tls.as_ref().context("no TLS")?.accept(plain)).await??;
        self.client = BufReader::new(Box::new(secured));
        self.is_secure = true;
        Ok(())
    }

    fn features(&self) -> Reply {
        let tls = if self.tls.is_some() { " AUTH TLS\r\n PBSZ\r\n PROT\r\n" } else { "" };
        Reply(format!(
            "211-Features\r\n{tls} EPRT\r\n EPSV\r\n MDTM\r\n PASV\r\n SIZE\r\n UTF8\r\n211 End\r\n"
        ))
    }

    async fn passive(&mut self, is_extended: bool) -> Reply {
        // Release the port of an earlier PASV first.
        self.data_mode = None;
        let announced = self.backend.ftp.passive_address.map_or(self.local, IpAddr::from);
        let Some((data_mode, port)) =
            DataMode::listen(self.local, self.backend.ftp.passive_ports()).await
        else {
            return Reply::new(425, "No passive port is free");
        };
        self.data_mode = Some(data_mode);
        match announced {
            _ if is_extended => {
                Reply::new(229, &format!("Entering Extended Passive Mode (|||{port}|)"))
            }
            IpAddr::V4(address) if self.local.is_ipv4() => {
                let ([a, b, c, d], [high, low]) = (address.octets(), port.to_be_bytes());
                Reply::new(227, &format!("Entering Passive Mode ({a},{b},{c},{d},{high},{low})"))
            }
            _ => Reply::new(425, "PASV cannot name an IPv6 address; use EPSV"),
        }
    }

    /// Accepts only the client's own address and an unprivileged port. Any other target would let a
    /// user probe other hosts and services (the bounce attack of RFC 2577 section 3).
    fn active(&mut self, address: Option<SocketAddr>) -> Reply {
        match address {
            None => Reply::new(501, "The address is not valid"),
            Some(address) if address.ip() != self.backend.peer || address.port() < 1024 => {
                Reply::new(
                    504,
                    "The data connection must go to your own address, and to a port from 1024 up",
                )
            }
            Some(address) => {
                self.data_mode = Some(DataMode::Active(address));
                Reply::new(200, "The address is accepted")
            }
        }
    }

    async fn transfer(&mut self, line: &str, is_upload: bool) -> Result<Reply> {
        let data_mode = self.data_mode.take();
        if !self.is_logged_in() {
            return Ok(Reply::new(530, "Log in first"));
        }
        if self.backend.ftp.require_tls && !self.protects_data {
            return Ok(Reply::new(521, "Send PROT P first"));
        }
        let Some(data_mode) = data_mode else {
            return Ok(Reply::new(425, "Send PASV, EPSV or PORT first"));
        };
        let upstream_data = self.upstream.open_data().await?;
        let opening = self.upstream.command(line).await?;
        if opening.code() >= 200 {
            return Ok(opening);
        }
        self.send(opening).await?;
        let tls = self.tls.as_ref().filter(|_| self.protects_data);
        let copy = async {
            let client_data = data_mode.open(self.local, self.backend.peer, tls).await?;
            if is_upload {
                data::upload(client_data, upstream_data).await
            } else {
                data::download(upstream_data, client_data).await
            }
            Ok(())
        };
        let (copied, closing) = tokio::join!(copy, self.upstream.reply());
        let closing = self.with_explanation(closing?);
        Ok(copied.err().unwrap_or(closing))
    }
}

/// Removes the line end and any Telnet control bytes before the command. The rest is escaped, since
/// a file name may be in any encoding.
fn decode_command(line: &[u8]) -> String {
    let line = &line[line.iter().take_while(|byte| **byte >= 0xf0).count()..];
    let line =
        line.strip_suffix(b"\n").map_or(line, |line| line.strip_suffix(b"\r").unwrap_or(line));
    em_codec::escape(line).into_owned()
}

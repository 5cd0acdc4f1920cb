//! A P-CSCF's Diameter connection to an application manager.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use pam::diameter::{
    self, Builder, Capabilities, Code, Command, Fault, Identity, Message, Outcome,
};
use pam::rx::{Grant, Request};

use crate::stream::read_message;

/// Twice the time that Kamailio waits for an answer.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The Termination-Cause for a normal end of session.
const LOGOUT: u32 = 1;

/// Why a request did not succeed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RxError {
    /// The application manager refused the request.
    #[error("refused with {0}")]
    Refused(#[from] Fault),
    /// The application manager did not answer, or the connection failed.
    #[error("no answer: {0}")]
    Connection(#[from] io::Error),
}

/// A simulated P-CSCF, with a Diameter connection that has completed the capabilities exchange.
pub struct Pcscf {
    identity: Identity,
    server: Identity,
    reader: BufReader<TcpStream>,
    last_identifier: u32,
    notices: Vec<(Command, String)>,
}

impl Pcscf {
    /// Connects as `host`, whose realm is what follows its first dot.
    pub fn connect(address: SocketAddr, host: &str) -> Result<Self, RxError> {
        let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        let realm = host.split_once('.').map_or(host, |(_, realm)| realm);
        let identity = Identity { host: host.to_owned(), realm: realm.to_owned() };
        let mut body = Builder::default();
        Capabilities::new(false).write(stream.local_addr()?.ip(), &mut body);
        let request = identity.base_request(Command::CAPABILITIES, &body);
        let mut pcscf = Self {
            server: identity.clone(),
            identity,
            reader: BufReader::with_capacity(64 << 10, stream),
            last_identifier: fastrand::u32(..),
            notices: Vec::new(),
        };
        let answer = pcscf.exchange(request)?;
        pcscf.server = parse(&answer)?.check()?;
        Ok(pcscf)
    }

    /// Sends an AAR.
    pub fn authorize(&mut self, session: &str, request: &Request) -> Result<Grant, RxError> {
        let answer = self.exchange(self.authorization(session, request))?;
        Ok(Grant::read(parse(&answer)?.avps))
    }

    /// Sends an STR.
    pub fn terminate(&mut self, session: &str) -> Result<(), RxError> {
        self.exchange(self.termination(session)).map(drop)
    }

    /// Waits for `duration`, and returns each RAR and ASR that has arrived, with its Session-Id.
    pub fn listen(&mut self, duration: Duration) -> io::Result<Vec<(Command, String)>> {
        let until = Instant::now() + duration;
        while let Some(left) =
            until.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
        {
            // The short timeout applies only to a message's first byte, so that no message is read
            // in part.
            self.reader.get_ref().set_read_timeout(Some(left))?;
            let waited = io::BufRead::fill_buf(&mut self.reader).map(drop);
            self.reader.get_ref().set_read_timeout(Some(TIMEOUT))?;
            match waited {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                waited => drop(waited.and_then(|()| self.read_one())?),
            }
        }
        Ok(std::mem::take(&mut self.notices))
    }

    /// An AAR's bytes, with identifiers of zero.
    pub fn authorization(&self, session: &str, request: &Request) -> Vec<u8> {
        self.identity.request(Command::AUTHORIZE, session, &self.server, &request.write())
    }

    /// An STR's bytes, with identifiers of zero.
    pub fn termination(&self, session: &str) -> Vec<u8> {
        let mut body = Builder::default();
        self.identity.request(
            Command::TERMINATE,
            session,
            &self.server,
            body.number(Code::TERMINATION_CAUSE, LOGOUT),
        )
    }

    /// The connection, for a caller that keeps many requests in flight.
    pub fn sender(&self) -> io::Result<TcpStream> {
        self.reader.get_ref().try_clone()
    }

    /// Reads the next answer. Requests that arrive before it are answered with success.
    pub fn next_answer(&mut self) -> io::Result<Vec<u8>> {
        loop {
            if let Some(answer) = self.read_one()? {
                return Ok(answer);
            }
        }
    }

    fn exchange(&mut self, mut request: Vec<u8>) -> Result<Vec<u8>, RxError> {
        self.last_identifier = self.last_identifier.wrapping_add(1);
        diameter::stamp(&mut request, self.last_identifier, self.last_identifier);
        self.reader.get_ref().write_all(&request)?;
        loop {
            let answer = self.next_answer()?;
            if parse(&answer)?.hop_by_hop == self.last_identifier {
                parse(&answer)?.result()?;
                return Ok(answer);
            }
        }
    }

    /// Reads one message, and returns it if it is an answer. A request is answered, and gives
    /// `None`.
    fn read_one(&mut self) -> io::Result<Option<Vec<u8>>> {
        let bytes = read_message(&mut self.reader, 1..4, diameter::MAX_LEN)?;
        let message = parse(&bytes)?;
        if !message.is_request() {
            return Ok(Some(bytes));
        }
        self.notices
            .extend(message.session_id().map(|session| (message.command, session.to_owned())));
        self.reader
            .get_ref()
            .write_all(&self.identity.answer(&message, &Outcome::SUCCESS.into()))?;
        Ok(None)
    }
}

fn parse(bytes: &[u8]) -> io::Result<Message<'_>> {
    Message::parse(bytes).ok_or_else(|| io::Error::other("this is not Diameter"))
}

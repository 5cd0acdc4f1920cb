//! A reply on the FTP control connection.

/// The text of a reply of one or more lines, including the line ends.
pub(super) struct Reply(pub String);

impl Reply {
    pub fn new(code: u16, text: &str) -> Self {
        Self(format!("{code} {text}\r\n"))
    }

    pub fn code(&self) -> u16 {
        self.0.get(..3).and_then(|digits| digits.parse().ok()).unwrap_or(500)
    }
}

//! One module for each section of the configuration file.

pub mod correlation;
pub mod database;
pub mod elements;
pub mod export;
pub mod fraud;
pub mod ftp;
pub mod listeners;
pub mod log;
pub mod numbering;
pub mod pam;
pub mod retention;
pub mod retransmit;

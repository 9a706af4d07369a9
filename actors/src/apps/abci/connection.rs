//! One socket to the application. Each message is a protobuf with its length before it.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::text::abridge;
use prost::Message;
use tendermint_proto::v0_38::abci::{self as proto, Request, Response, request, response};

use crate::config::AbciAddress;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// An answer is held whole, so this bounds the node's memory.
const MAX_ANSWER_MIB: usize = 256;
const MAX_VARINT_BYTES: usize = 10;
/// How much of the application's own words is passed on.
pub(super) const MAX_QUOTED_BYTES: usize = 500;

/// A request, and the answer that belongs to it.
pub(super) trait Call {
    const NAME: &str;
    type Answer;

    fn into_request(self) -> request::Value;
    fn answer_in(response: response::Value) -> Option<Self::Answer>;
}

macro_rules! calls {
    ($($name:ident: $request:ident => $answer:ident,)*) => {$(
        impl Call for proto::$request {
            const NAME: &str = stringify!($name);
            type Answer = proto::$answer;

            fn into_request(self) -> request::Value {
                request::Value::$name(self)
            }

            fn answer_in(response: response::Value) -> Option<Self::Answer> {
                if let response::Value::$name(answer) = response { Some(answer) } else { None }
            }
        }
    )*};
}

calls! {
    Flush: RequestFlush => ResponseFlush,
    Info: RequestInfo => ResponseInfo,
    InitChain: RequestInitChain => ResponseInitChain,
    CheckTx: RequestCheckTx => ResponseCheckTx,
    Query: RequestQuery => ResponseQuery,
    FinalizeBlock: RequestFinalizeBlock => ResponseFinalizeBlock,
    Commit: RequestCommit => ResponseCommit,
    ListSnapshots: RequestListSnapshots => ResponseListSnapshots,
    LoadSnapshotChunk: RequestLoadSnapshotChunk => ResponseLoadSnapshotChunk,
    OfferSnapshot: RequestOfferSnapshot => ResponseOfferSnapshot,
    ApplySnapshotChunk: RequestApplySnapshotChunk => ResponseApplySnapshotChunk,
}

/// Why the application cannot be used any further.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("the connection was lost: {0}")]
    Lost(String),
    #[error("no answer came in time")]
    Silent,
    #[error("it raised an exception: {0:?}")]
    Exception(String),
    #[error("its answer is malformed: {0}")]
    Malformed(String),
    #[error("{0}")]
    Unusable(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Lost("the other end closed it".into()),
            io::ErrorKind::WouldBlock => Self::Silent,
            _ => Self::Lost(error.to_string()),
        }
    }
}

impl From<prost::DecodeError> for Fault {
    fn from(error: prost::DecodeError) -> Self {
        Self::Malformed(error.to_string())
    }
}

enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Socket {
    fn connect(address: &AbciAddress) -> io::Result<Self> {
        let name = match address {
            AbciAddress::Unix(path) => return UnixStream::connect(path).map(Self::Unix),
            AbciAddress::Tcp(name) => name,
        };
        let mut outcome = Err(io::Error::other("the name has no address"));
        for socket in name.to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&socket, CONNECT_TIMEOUT));
        }
        let stream = outcome?;
        stream.set_nodelay(true)?;
        Ok(Self::Tcp(stream))
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.write_all(bytes),
            Self::Unix(stream) => stream.write_all(bytes),
        }
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => {
                // A server under Nagle's algorithm holds back its answer to `Flush` until the one
                // before is acknowledged, and a delayed acknowledgement adds 40 ms to every call.
                #[cfg(target_os = "linux")]
                std::os::linux::net::TcpStreamExt::set_quickack(stream, true)?;
                stream.read(buffer)
            }
            Self::Unix(stream) => stream.read(buffer),
        }
    }
}

pub(super) struct Connection(BufReader<Socket>);

impl Connection {
    pub(super) fn open(address: &AbciAddress) -> io::Result<Self> {
        Socket::connect(address).map(BufReader::new).map(Self)
    }

    /// How long a call waits for the application. By default it waits for ever.
    pub(super) fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        match self.0.get_ref() {
            Socket::Tcp(stream) => stream.set_read_timeout(patience),
            Socket::Unix(stream) => stream.set_read_timeout(patience),
        }
    }

    /// After an error the connection is out of step, and must not be used again.
    pub(super) fn call<C: Call>(&mut self, request: C) -> Result<C::Answer, Fault> {
        // A server may keep its answers in a buffer until it is told to flush.
        let mut frames = frame(request);
        frames.extend(frame(proto::RequestFlush {}));
        self.0.get_mut().write_all(&frames)?;
        drop(frames);
        let answer = self.receive::<C>()?;
        self.receive::<proto::RequestFlush>()?;
        Ok(answer)
    }

    fn receive<C: Call>(&mut self) -> Result<C::Answer, Fault> {
        match Response::decode(read_frame(&mut self.0)?)?.value {
            Some(response::Value::Exception(exception)) => {
                Err(Fault::Exception(abridge(exception.error, MAX_QUOTED_BYTES)))
            }
            value => value.and_then(C::answer_in).ok_or_else(|| {
                Fault::Malformed(format!("it is not what ABCI 2.0 answers to {}", C::NAME))
            }),
        }
    }
}

fn frame(request: impl Call) -> Vec<u8> {
    Request { value: Some(request.into_request()) }.encode_length_delimited_to_vec()
}

pub(super) fn read_frame(reader: &mut impl Read) -> Result<Bytes, Fault> {
    let mut varint = Vec::new();
    while varint.len() < MAX_VARINT_BYTES && varint.last().is_none_or(|byte| *byte >= 0x80) {
        let mut byte = [0];
        reader.read_exact(&mut byte)?;
        varint.extend(byte);
    }
    let length = prost::decode_length_delimiter(varint.as_slice())?;
    if length > MAX_ANSWER_MIB << 20 {
        let cause = format!("it has {length} bytes, and the limit is {MAX_ANSWER_MIB} MiB");
        return Err(Fault::Malformed(cause));
    }
    let mut frame = vec![0; length];
    reader.read_exact(&mut frame)?;
    Ok(frame.into())
}

//! The GDB/MI output grammar, and the places where GDB departs from it.

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take, take_while_m_n, take_while1};
use nom::character::complete::{char, space0, u64 as decimal};
use nom::combinator::{all_consuming, fail, opt, value as constant};
use nom::multi::{fold_many0, many0, separated_list0};
use nom::sequence::{delimited, preceded, terminated};
use nom::{IResult, Parser};

use super::record::{AsyncKind, Fields, Record, ResultClass, StreamKind, Value};

type Parsed<'a, T> = IResult<&'a [u8], T>;

/// GDB nests five or six deep. The limit keeps any input from exhausting the stack.
const MAX_DEPTH: usize = 64;

/// Parses one line. A line that is not MI becomes [`Record::Other`].
pub fn parse_line(line: &[u8]) -> Record {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let line = line.strip_suffix(b"\r").unwrap_or(line);
    let prompt = constant(Record::Prompt, tag("(gdb)"));
    match all_consuming(terminated(alt((prompt, stream, result, asynchronous)), space0)).parse(line)
    {
        Ok((_, record)) => record,
        Err(_) => Record::Other(line.to_vec()),
    }
}

fn stream(input: &[u8]) -> Parsed<'_, Record> {
    let kind = alt((
        constant(StreamKind::Console, char('~')),
        constant(StreamKind::Target, char('@')),
        constant(StreamKind::Log, char('&')),
    ));
    (kind, string).map(|(kind, text)| Record::Stream { kind, text }).parse(input)
}

fn result(input: &[u8]) -> Parsed<'_, Record> {
    let class = alt((
        constant(ResultClass::Done, tag("^done")),
        constant(ResultClass::Running, tag("^running")),
        constant(ResultClass::Connected, tag("^connected")),
        constant(ResultClass::Error, tag("^error")),
        constant(ResultClass::Exit, tag("^exit")),
    ));
    (opt(decimal), class, trailing_fields)
        .map(|(token, class, fields)| Record::Result { token, class, fields })
        .parse(input)
}

fn asynchronous(input: &[u8]) -> Parsed<'_, Record> {
    let kind = alt((
        constant(AsyncKind::Exec, char('*')),
        constant(AsyncKind::Status, char('+')),
        constant(AsyncKind::Notify, char('=')),
    ));
    (opt(decimal), kind, name, trailing_fields)
        .map(|(token, kind, class, fields)| Record::Async { token, kind, class, fields })
        .parse(input)
}

fn trailing_fields(input: &[u8]) -> Parsed<'_, Fields> {
    many0(preceded(char(','), |input| field(input, 0))).map(Fields).parse(input)
}

/// The grammar requires a key in a tuple, but `script={"a","b"}` has none.
fn field(input: &[u8], depth: usize) -> Parsed<'_, (String, Value)> {
    let key = opt(terminated(name, char('='))).map(Option::unwrap_or_default);
    (key, |input| value(input, depth)).parse(input)
}

fn value(input: &[u8], depth: usize) -> Parsed<'_, Value> {
    if depth > MAX_DEPTH {
        return fail().parse(input);
    }
    let items = || separated_list0(char(','), move |input| field(input, depth + 1)).map(Fields);
    alt((
        string.map(Value::Text),
        delimited(char('{'), items(), char('}')).map(Value::Tuple),
        delimited(char('['), items(), char(']')).map(Value::List),
    ))
    .parse(input)
}

fn name(input: &[u8]) -> Parsed<'_, String> {
    take_while1(|byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_')
        .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
        .parse(input)
}

enum Piece<'a> {
    Plain(&'a [u8]),
    Escaped(u8),
}

fn string(input: &[u8]) -> Parsed<'_, Vec<u8>> {
    let piece = alt((is_not("\"\\").map(Piece::Plain), escape.map(Piece::Escaped)));
    let body = fold_many0(piece, Vec::new, |mut text, piece| {
        match piece {
            Piece::Plain(bytes) => text.extend_from_slice(bytes),
            Piece::Escaped(byte) => text.push(byte),
        }
        text
    });
    delimited(char('"'), body, char('"')).parse(input)
}

fn escape(input: &[u8]) -> Parsed<'_, u8> {
    let octal = take_while_m_n(1, 3, |byte| (b'0'..=b'7').contains(&byte))
        .map(|digits: &[u8]| digits.iter().fold(0_u8, |sum, digit| (sum << 3) | (digit - b'0')));
    let letter = take(1_usize).map(|byte: &[u8]| match byte[0] {
        b'a' => 0x07,
        b'b' => 0x08,
        b'e' => 0x1b,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'v' => 0x0b,
        other => other,
    });
    preceded(char('\\'), alt((octal, letter))).parse(input)
}

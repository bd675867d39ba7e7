//! The archive's names, objects and records: no input panics, and what opens is what its name says.

use bytes::Bytes;

use crate::archive::format::names::ObjectName;
use crate::archive::format::object::{ObjectBuilder, OpenedObject, wrap_header};
use crate::archive::format::record::HistoryRecord;

/// The input is a name, a header and a body, with a line break after each of the first two.
pub fn check(input: &[u8]) {
    let mut parts = input.splitn(3, |&byte| byte == b'\n');
    let [text, header, body] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let text = String::from_utf8_lossy(text);
    let Some(name) = ObjectName::parse(&text) else { return };
    assert_eq!(name.to_string(), text);

    // With right checksums, so that what lies behind them is reached.
    let header = String::from_utf8_lossy(header).replace("NAME", &text);
    let header = header.replace("CRC", &crc_fast::crc32_iscsi(body).to_string());
    let framed = [&wrap_header(&zstd::bulk::compress(header.as_bytes(), 1).unwrap())[..], body].concat();
    for bytes in [body.to_vec(), wrap_header(body), framed] {
        read(name, bytes.into());
    }

    let mut builder = ObjectBuilder::new().unwrap();
    builder.push(body).unwrap();
    let mut built = builder.finish(name).unwrap().concat();
    assert!(read(name, built.clone().into()).is_none_or(|contents| contents == body));
    let place = crc_fast::crc32_iscsi(input) as usize % built.len();
    built[place] ^= 1;
    assert_eq!(read(name, built.into()), None);
}

fn read(name: ObjectName, bytes: Bytes) -> Option<Vec<u8>> {
    let object = OpenedObject::open(name, bytes).ok()?;
    if let Ok(record) = HistoryRecord::read(&object) {
        assert_eq!(serde_json::from_slice(&serde_json::to_vec(&record).unwrap()).ok(), Some(record));
    }
    let contents = object.contents(0).collect::<Result<Vec<_>, _>>().ok()?.concat();
    assert!(name.plain_len().is_none_or(|len| len == contents.len() as u64));
    let skip = contents.len() / 2;
    assert_eq!(Vec::from_iter(object.contents(skip as u64).flat_map(Result::unwrap)), contents[skip..]);
    Some(contents)
}

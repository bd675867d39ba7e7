//! What a certificate says about its own use, where OpenSSL heeds that and webpki does not.

use std::ops::RangeInclusive;
use std::time::Duration;

use pkcs8::ObjectIdentifier;
use pkcs8::der::asn1::{AnyRef, BitStringRef, GeneralizedTime, UtcTime};
use pkcs8::der::{self, Decode, Tag, Tagged};

use super::certificate::{BASIC_CONSTRAINTS, EXTENSIONS, Side, VERSION};

const KEY_USAGE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.15");
const EXTENDED_KEY_USAGE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37");
/// The validity comes after the serial number, the signature's algorithm and the issuer.
const VALIDITY_INDEX: usize = 3;

// Bits in the first byte of a key usage.
const SIGNS: u8 = 0x80;
const ENCIPHERS_KEYS: u8 = 0x20;
const AGREES_ON_KEYS: u8 = 0x08;
const SIGNS_CERTIFICATES: u8 = 0x04;

/// An extension that is absent sets no limit.
#[derive(Debug, Default)]
pub struct CertificateTerms {
    is_authority: Option<bool>,
    key_usage: Option<u8>,
    purposes: Option<Vec<ObjectIdentifier>>,
    /// Since the Unix epoch.
    validity: Option<RangeInclusive<Duration>>,
}

impl CertificateTerms {
    pub fn parse(certificate: &[u8]) -> der::Result<Self> {
        let parts = Vec::<AnyRef<'_>>::from_der(certificate)?;
        let mut fields: Vec<AnyRef<'_>> = parts.first().ok_or(Tag::Sequence.length_error())?.decode_as()?;
        fields.retain(|field| field.tag() != VERSION);
        let mut terms = Self { validity: fields.get(VALIDITY_INDEX).and_then(validity), ..Self::default() };
        let Some(extensions) = fields.last().filter(|field| field.tag() == EXTENSIONS) else { return Ok(terms) };
        for extension in Vec::<Vec<AnyRef<'_>>>::from_der(extensions.value())? {
            let [id, .., value] = extension[..] else { continue };
            match id.decode_as()? {
                BASIC_CONSTRAINTS => {
                    let limits = Vec::<AnyRef<'_>>::from_der(value.value())?;
                    terms.is_authority = Some(limits.first().is_some_and(|mark| mark.decode_as() == Ok(true)));
                }
                KEY_USAGE => {
                    let bits = BitStringRef::from_der(value.value())?;
                    terms.key_usage = Some(bits.raw_bytes().first().copied().unwrap_or(0));
                }
                EXTENDED_KEY_USAGE => terms.purposes = Some(Vec::from_der(value.value())?),
                _ => {}
            }
        }
        Ok(terms)
    }

    pub fn may_issue(&self) -> bool {
        self.is_authority != Some(false) && self.allows(SIGNS_CERTIFICATES)
    }

    pub fn may_shake_hands(&self, side: Side) -> bool {
        self.allows(SIGNS | AGREES_ON_KEYS | if matches!(side, Side::Server) { ENCIPHERS_KEYS } else { 0 })
    }

    pub fn has_purpose(&self, side: Side) -> bool {
        self.purposes.as_ref().is_none_or(|purposes| side.is_among(purposes))
    }

    pub fn is_valid_at(&self, seconds: u64) -> bool {
        self.validity.as_ref().is_none_or(|validity| validity.contains(&Duration::from_secs(seconds)))
    }

    fn allows(&self, any_of: u8) -> bool {
        self.key_usage.is_none_or(|usage| usage & any_of != 0)
    }
}

/// `None` for a date before 1970, which cannot be read here.
fn validity(field: &AnyRef<'_>) -> Option<RangeInclusive<Duration>> {
    let time = |time: &AnyRef<'_>| match time.tag() {
        Tag::UtcTime => time.decode_as::<UtcTime>().ok().map(|time| time.to_unix_duration()),
        _ => time.decode_as::<GeneralizedTime>().ok().map(|time| time.to_unix_duration()),
    };
    let times: Vec<AnyRef<'_>> = field.decode_as().ok()?;
    Some(time(times.first()?)?..=time(times.get(1)?)?)
}

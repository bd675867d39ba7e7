//! Reads the few fields of a certificate that webpki does not show, and restates the forms that it does not parse.
//! Nothing here decides whether a certificate is trusted.

use std::fmt;

use pkcs8::der::asn1::{AnyRef, UintRef};
use pkcs8::der::{self, Decode, Encode, Tag, TagNumber, Tagged};
use pkcs8::{ObjectIdentifier, SubjectPublicKeyInfoRef};
use tokio_rustls::rustls::pki_types::CertificateDer;

pub const BASIC_CONSTRAINTS: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.19");
const ANY_PURPOSE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37.0");
const SERVER_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1");
const CLIENT_AUTH: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2");

pub const VERSION: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
pub const EXTENSIONS: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
const REJECTED_PURPOSES: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
/// The integer 2, which stands for version 3.
const VERSION_3: [u8; 3] = [2, 1, 2];
/// The place of the public key among the signed fields of a version 3 certificate.
const PUBLIC_KEY_INDEX: usize = 6;

/// The end of a connection that a certificate is to prove.
#[derive(Clone, Copy, Debug)]
pub enum Side {
    Server,
    Client,
}

impl Side {
    pub fn is_among(self, purposes: &[ObjectIdentifier]) -> bool {
        let id = match self {
            Self::Server => SERVER_AUTH,
            Self::Client => CLIENT_AUTH,
        };
        purposes.contains(&id) || purposes.contains(&ANY_PURPOSE)
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Server => "serverAuth",
            Self::Client => "clientAuth",
        })
    }
}

/// A leaf certificate in the one form that webpki takes for a leaf: version 3, and not marked as an authority.
/// OpenSSL, and so Redis, asks for neither. The names, dates, key, purposes and signature stay as they are.
pub struct Leaf {
    pub restated: CertificateDer<'static>,
    restated_fields: Vec<u8>,
    signed_fields: Vec<u8>,
}

impl Leaf {
    pub fn parse(certificate: &[u8]) -> der::Result<Self> {
        let [signed, algorithm, signature] = Vec::<AnyRef<'_>>::from_der(certificate)?[..] else {
            return Err(Tag::Sequence.length_error().into());
        };
        let mut fields: Vec<AnyRef<'_>> = signed.decode_as()?;
        if fields.first().is_some_and(|field| field.tag() != VERSION) {
            fields.insert(0, AnyRef::new(VERSION, &VERSION_3)?);
        }
        let kept;
        if let Some(extensions) = fields.pop_if(|field| field.tag() == EXTENSIONS) {
            let mut extensions = Vec::<Vec<AnyRef<'_>>>::from_der(extensions.value())?;
            extensions.retain(|extension| extension.first().is_none_or(|id| id.decode_as() != Ok(BASIC_CONSTRAINTS)));
            kept = extensions.to_der()?;
            if !extensions.is_empty() {
                fields.push(AnyRef::new(EXTENSIONS, &kept)?);
            }
        }
        let restated_fields = fields.to_der()?;
        let restated = vec![AnyRef::from_der(&restated_fields)?, algorithm, signature].to_der()?.into();
        Ok(Self { restated, restated_fields, signed_fields: signed.to_der()? })
    }

    /// The bytes that the issuer signed, where webpki believes that it signed `fields`.
    pub fn as_signed<'a>(&'a self, fields: &'a [u8]) -> &'a [u8] {
        if fields == self.restated_fields { &self.signed_fields } else { fields }
    }

    /// What kind of key it has, if ring cannot use that kind.
    pub fn unsupported_key(&self, max_rsa_bits: usize) -> Option<String> {
        let fields = Vec::<AnyRef<'_>>::from_der(&self.restated_fields).ok()?;
        let key: SubjectPublicKeyInfoRef<'_> = fields.get(PUBLIC_KEY_INDEX)?.decode_as().ok()?;
        // An elliptic-curve key is known by its curve.
        let kind = key.algorithm.parameters_oid().unwrap_or(key.algorithm.oid).to_string();
        Some(match kind.as_str() {
            // P-256, P-384 and Ed25519.
            "1.2.840.10045.3.1.7" | "1.3.132.0.34" | "1.3.101.112" => return None,
            "1.2.840.113549.1.1.1" => {
                let numbers = Vec::<UintRef<'_>>::from_der(key.subject_public_key.raw_bytes()).ok()?;
                let bits = numbers.first()?.as_bytes().len() * 8;
                (!(2048..=max_rsa_bits).contains(&bits)).then(|| format!("RSA with {bits} bits"))?
            }
            "1.2.840.10045.2.1" => "an elliptic curve with explicit parameters".to_owned(),
            "1.2.840.113549.1.1.10" => "RSA-PSS".to_owned(),
            "1.2.840.10040.4.1" => "DSA".to_owned(),
            "1.3.132.0.35" => "P-521".to_owned(),
            "1.3.132.0.10" => "secp256k1".to_owned(),
            "1.3.101.113" => "Ed448".to_owned(),
            _ => format!("the algorithm {kind}"),
        })
    }
}

/// A certificate from a file. In a `TRUSTED CERTIFICATE` block, OpenSSL follows it with the purposes for which it is
/// trusted and rejected.
#[derive(Debug)]
pub struct Stored {
    pub certificate: CertificateDer<'static>,
    trusted: Option<Vec<ObjectIdentifier>>,
    rejected: Vec<ObjectIdentifier>,
}

impl Stored {
    pub fn parse(block: &[u8]) -> der::Result<Self> {
        let (certificate, rest) = AnyRef::from_der_partial(block)?;
        let mut stored = Self { certificate: certificate.to_der()?.into(), trusted: None, rejected: Vec::new() };
        let notes = if rest.is_empty() { Vec::new() } else { Vec::<AnyRef<'_>>::from_der(rest)? };
        for note in notes {
            match note.tag() {
                Tag::Sequence => stored.trusted = Some(note.decode_as()?),
                REJECTED_PURPOSES => stored.rejected = AnyRef::new(Tag::Sequence, note.value())?.decode_as()?,
                _ => {}
            }
        }
        Ok(stored)
    }

    pub fn is_meant_for(&self, purpose: Side) -> bool {
        !self.is_rejected_for(purpose) && self.trusted.as_ref().is_none_or(|trusted| purpose.is_among(trusted))
    }

    pub fn is_rejected_for(&self, purpose: Side) -> bool {
        purpose.is_among(&self.rejected)
    }

    /// Whether the file lists trusted purposes. If so, the purposes that the certificate itself names do not count.
    pub fn is_trusted_expressly(&self) -> bool {
        self.trusted.is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_damaged_certificate_never_panics_and_its_signed_bytes_are_its_own(at in 0..400usize, byte: u8) {
            let made = rcgen::generate_simple_self_signed(["redis.test".to_owned()]).unwrap();
            let mut bytes = made.cert.der().to_vec();
            let at = at % bytes.len();
            bytes[at] = byte;
            let _ = (Stored::parse(&bytes), super::super::terms::CertificateTerms::parse(&bytes));
            if let Ok(leaf) = Leaf::parse(&bytes) {
                leaf.unsupported_key(4096);
                prop_assert!(memchr::memmem::find(&bytes, leaf.as_signed(&leaf.restated_fields)).is_some());
            }
        }
    }
}

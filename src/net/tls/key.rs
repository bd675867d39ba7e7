//! Reads a private key from PEM: plain, encrypted as PKCS #8, or encrypted in OpenSSL's traditional way.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit};
use des::TdesEde3;
use md5::{Digest, Md5};
use pkcs8::EncryptedPrivateKeyInfoRef;
use pkcs8::der::Decode;
use pkcs8::der::asn1::AnyRef;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use super::error::KEY_KINDS;

/// The traditional form salts the passphrase with this much of the initialisation vector.
const SALT_LEN: usize = 8;

/// Each completes a sentence that begins with the file's name.
#[derive(Debug, thiserror::Error)]
pub enum KeyFault {
    #[error("holds no private key; it must be in PEM form")]
    Absent,
    #[error("holds an encrypted key; set key_passphrase_file beside key_file")]
    NeedsPassphrase,
    #[error("cannot be decrypted with the passphrase in key_passphrase_file")]
    WrongPassphrase,
    #[error("is encrypted in a way that is not supported; encrypt it anew with openssl pkey -aes256")]
    Cipher,
    #[error("holds a key that is damaged, or of a kind that is not supported; {KEY_KINDS}")]
    Kind,
}

/// As in Redis, a passphrase does no harm where the key is not encrypted.
pub fn read(text: &str, passphrase: Option<&str>) -> Result<PrivateKeyDer<'static>, KeyFault> {
    let blocks = pem::parse_many(text).unwrap_or_default();
    let block = blocks.iter().find(|block| block.tag().ends_with("PRIVATE KEY")).ok_or(KeyFault::Absent)?;
    let passphrase = passphrase.ok_or(KeyFault::NeedsPassphrase);
    let plain = match block.headers().get("DEK-Info") {
        Some(scheme) => decrypt_traditional(scheme, block.contents(), passphrase?)?,
        None if block.tag() == "ENCRYPTED PRIVATE KEY" => decrypt_pkcs8(block.contents(), passphrase?)?,
        None => block.contents().to_vec(),
    };
    PrivateKeyDer::try_from(plain).map_err(|_| KeyFault::Kind)
}

fn decrypt_pkcs8(block: &[u8], passphrase: &str) -> Result<Vec<u8>, KeyFault> {
    let encrypted = EncryptedPrivateKeyInfoRef::from_der(block).map_err(|_| KeyFault::Cipher)?;
    encrypted.encryption_algorithm.pbes2().ok_or(KeyFault::Cipher)?;
    Ok(encrypted.decrypt(passphrase).map_err(|_| KeyFault::WrongPassphrase)?.as_bytes().to_vec())
}

/// `scheme` is the cipher's name, a comma, and the initialisation vector in hexadecimal.
fn decrypt_traditional(scheme: &str, block: &[u8], passphrase: &str) -> Result<Vec<u8>, KeyFault> {
    let (cipher, hex) = scheme.split_once(',').ok_or(KeyFault::Cipher)?;
    let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok());
    let vector: Vec<u8> = bytes.collect::<Option<_>>().ok_or(KeyFault::Cipher)?;
    match cipher {
        "AES-128-CBC" => decrypt_cbc::<Aes128>(&vector, block, passphrase),
        "AES-192-CBC" => decrypt_cbc::<Aes192>(&vector, block, passphrase),
        "AES-256-CBC" => decrypt_cbc::<Aes256>(&vector, block, passphrase),
        "DES-EDE3-CBC" => decrypt_cbc::<TdesEde3>(&vector, block, passphrase),
        _ => Err(KeyFault::Cipher),
    }
}

fn decrypt_cbc<C>(vector: &[u8], block: &[u8], passphrase: &str) -> Result<Vec<u8>, KeyFault>
where
    C: BlockCipherDecrypt + KeyInit,
{
    // The key is the start of two chained digests, as in OpenSSL's EVP_BytesToKey.
    let salted = [passphrase.as_bytes(), vector.get(..SALT_LEN).ok_or(KeyFault::Cipher)?].concat();
    let first = Md5::digest(&salted);
    let key = [first, Md5::new().chain_update(first).chain_update(&salted).finalize()].concat();
    let cipher = cbc::Decryptor::<C>::new_from_slices(&key[..C::key_size()], vector).map_err(|_| KeyFault::Cipher)?;
    let mut block = block.to_vec();
    let plain = cipher.decrypt_padded::<Pkcs7>(&mut block).ok();
    // One wrong passphrase in 256 leaves valid padding.
    plain.filter(|plain| Vec::<AnyRef<'_>>::from_der(plain).is_ok()).map(Vec::from).ok_or(KeyFault::WrongPassphrase)
}

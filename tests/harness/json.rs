//! Values like an application's: the same keys in each, and other contents.

/// About 240 bytes.
pub fn json_value(id: usize) -> String {
    let name = ["amber", "birch", "cedar", "maple"][fastrand::usize(..4)];
    serde_json::json!({
        "id": id,
        "name": name,
        "email": format!("{name}{id}@example.com"),
        "active": fastrand::bool(),
        "roles": ["reader", "writer"],
        "address": { "street": format!("{} Main Street", fastrand::u16(..1000)), "city": "Springfield", "country": "US" },
        "created_at": format!("2025-03-{:02}T10:{:02}:00Z", fastrand::u8(1..29), fastrand::u8(..60)),
        "score": fastrand::u32(..100_000),
    })
    .to_string()
}

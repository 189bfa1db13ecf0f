//! Numbers in LEB128, as postcard, Kafka and Avro write them. A signed one has its sign in the lowest bit.

#[inline(always)]
pub fn write(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline(always)]
pub fn read(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline(always)]
pub fn write_signed(number: i64, out: &mut Vec<u8>) {
    write(zigzag(number), out);
}

#[inline(always)]
pub fn read_signed(bytes: &mut &[u8]) -> Option<i64> {
    read(bytes).map(unzigzag)
}

/// How many bytes [`write_signed`] writes.
#[inline(always)]
pub fn signed_bytes(number: i64) -> usize {
    (zigzag(number) | 1).ilog2() as usize / 7 + 1
}

#[inline(always)]
fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)).cast_unsigned()
}

#[inline(always)]
pub fn unzigzag(number: u64) -> i64 {
    (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
}

#[test]
fn numbers_are_written_as_postcard_writes_them() {
    for number in [0, -1, 63, 64, -65, 1 << 40, i64::MIN, i64::MAX] {
        let mut bytes = Vec::new();
        write_signed(number, &mut bytes);
        let mut expected = Vec::new();
        crate::append_postcard(&number, &mut expected).unwrap();
        assert_eq!((&bytes, signed_bytes(number)), (&expected, expected.len()));
        assert_eq!(read_signed(&mut &bytes[..]), Some(number));
    }
}

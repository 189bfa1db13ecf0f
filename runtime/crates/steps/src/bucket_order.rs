//! Brings together the rows that belong to the same bucket of time, so that each bucket's table is visited once.

/// Rows that are spread over more buckets than this are left as they are.
const MAX_BUCKETS: usize = 64;

/// The indexes of `buckets`, ordered by bucket and otherwise in their own order. Returns `None` if they are in order
/// already, or are spread too widely for a counting sort.
pub fn bucket_order(buckets: &[i64]) -> Option<Vec<u32>> {
    if buckets.is_sorted() {
        return None;
    }
    let lowest = *buckets.iter().min()?;
    let highest = *buckets.iter().max()?;
    if highest.abs_diff(lowest) >= MAX_BUCKETS as u64 {
        return None;
    }
    let rank = |bucket: &i64| (bucket - lowest) as usize % MAX_BUCKETS;
    let mut next_places = [0; MAX_BUCKETS];
    for bucket in buckets {
        next_places[rank(bucket)] += 1;
    }
    let mut total = 0;
    for place in &mut next_places {
        total += std::mem::replace(place, total);
    }
    let mut order = vec![0; buckets.len()];
    for (index, bucket) in (0..).zip(buckets) {
        let place = &mut next_places[rank(bucket)];
        order[*place as usize] = index;
        *place += 1;
    }
    Some(order)
}

#[test]
fn agrees_with_a_stable_sort() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let lowest = random.choice([i64::MIN, -5, i64::MAX - 63]).unwrap();
        let buckets: Vec<_> = (0..random.usize(20..200)).map(|_| lowest + random.i64(0..64)).collect();
        let mut expected = Vec::from_iter(0..buckets.len() as u32);
        expected.sort_by_key(|index| buckets[*index as usize]);
        assert_eq!(bucket_order(&buckets), Some(expected));
    }
    assert_eq!(bucket_order(&[i64::MAX, i64::MIN]), None);
}

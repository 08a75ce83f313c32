use super::interest::Interest;
use super::matrix::Matrix;
use super::packing::{Set, items, pack};
use super::{Usage, column_groups, query_groups};

fn workload(queries: &[&[usize]]) -> Vec<Usage> {
    queries.iter().map(|columns| Usage { columns: columns.to_vec(), weight: 1.0 }).collect()
}

/// The thesis's example 4.1, with the columns A to D.
fn first_example() -> Vec<Usage> {
    workload(&[&[&[0, 1][..]][..], &[&[0, 1, 3][..]; 3], &[&[2, 3][..]; 6]].concat())
}

/// The thesis's example 4.2, with the columns M to P.
fn second_example() -> Vec<Usage> {
    workload(&[&[0, 1, 3], &[0, 1, 2, 3], &[1, 2], &[3], &[3], &[3], &[3], &[0, 1], &[0, 1, 2], &[1, 2]])
}

fn interest(matrix: &Matrix, group: &[usize]) -> f64 {
    let all = Vec::from_iter(0..matrix.items.len());
    Interest::among(matrix, &Vec::from_iter(all.iter().map(|&item| vec![item])), &all)
        .of(group.iter().map(|item| 1 << item).sum())
}

fn numbers(mut state: u64) -> impl FnMut(usize) -> usize {
    move |below| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) as usize % below
    }
}

#[track_caller]
fn assert_partition(groups: &[Vec<usize>], count: usize) {
    assert!(groups.is_sorted() && groups.iter().all(|group| group.is_sorted() && !group.is_empty()), "{groups:?}");
    let mut all = groups.concat();
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..count));
}

#[test]
fn interestingness_has_the_values_in_the_thesis() {
    let (first, second) = (first_example(), second_example());
    let columns = |usages: &[Usage], group: &[usize]| interest(&Matrix::of_columns(&[1.0; 4], usages), group);
    assert_eq!(format!("{:.2} {:.2}", columns(&first, &[0, 1]), columns(&first, &[2, 3])), "1.00 0.23");
    assert_eq!(format!("{:.3} {:.3}", columns(&second, &[0, 1, 2]), columns(&second, &[0, 3])), "0.278 0.005");
    let queries = |group: &[usize]| interest(&Matrix::of_queries(&[1.0; 4], &first), group);
    assert_eq!(format!("{:.2} {:.2}", queries(&[0, 1, 2]), queries(&[1, 2, 3])), "0.49 1.00");
}

#[test]
fn a_pair_is_as_important_as_the_footprints_of_its_queries() {
    // Example 4.3, whose footprints are 10, 20, 30 and 40.
    let mut usages = workload(&[&[0], &[0, 2], &[1], &[1, 2]]);
    usages[3].weight = 2.0;
    usages[2].weight = 3.0;
    let matrix = Matrix::of_columns(&[10.0; 3], &usages);
    let importance = |a: usize, b: usize| matrix.shared(&matrix.items[a], &matrix.items[b]) / matrix.total;
    assert_eq!((importance(0, 2), importance(1, 2)), (0.2, 0.4));
}

#[test]
fn columns_that_avoid_each_other_are_of_no_interest() {
    assert_eq!(interest(&Matrix::of_columns(&[1.0; 4], &first_example()), &[0, 2]), 0.0);
}

#[test]
fn the_examples_columns_are_grouped_as_the_thesis_expects() {
    assert_eq!(column_groups(&[4.0; 4], &first_example()), [vec![0, 1], vec![2, 3]]);
    assert_eq!(column_groups(&[4.0; 4], &second_example()), [vec![0, 1, 2], vec![3]]);
    // A wide column is not worth reading for nothing.
    assert_eq!(column_groups(&[4.0, 4.0, 100.0, 4.0], &first_example()), [vec![0, 1], vec![2], vec![3]]);
}

#[test]
fn the_replicas_of_customer_have_the_groups_of_table_4_8() {
    let groups =
        |queries: &[&[usize]]| column_groups(&[4.0, 25.0, 40.0, 4.0, 15.0, 8.0, 10.0, 117.0], &workload(queries));
    assert_eq!(groups(&[&[0, 3], &[0, 3], &[0, 3]]), [vec![0, 3], vec![1, 2, 4, 5, 6, 7]]);
    assert_eq!(groups(&[&[0, 1, 2, 3, 4, 5, 7]]), [vec![0, 1, 2, 3, 4, 5, 7], vec![6]]);
    assert_eq!(groups(&[&[0, 6], &[0], &[0, 1], &[0, 4, 5]]), [vec![0], vec![1], vec![2, 3, 7], vec![4, 5], vec![6]]);
}

#[test]
fn queries_have_the_groups_of_table_4_7() {
    let customer = workload(&[&[0, 6], &[0, 3], &[0, 3], &[0, 3], &[0, 1, 2, 3, 4, 5, 7], &[0], &[0, 1], &[0, 4, 5]]);
    assert_eq!(query_groups(&[1.0; 8], &customer, 3), [vec![0, 5, 6, 7], vec![1, 2, 3], vec![4]]);
    let lineorder = [&[&[5, 8, 9, 11][..]; 3][..], &[&[3, 4, 5, 12][..]; 3], &[&[2, 4, 5, 12][..]; 2]].concat();
    assert_eq!(query_groups(&[1.0; 17], &workload(&lineorder), 3), [vec![0, 1, 2], vec![3, 4, 5], vec![6, 7]]);
    let photoobj = workload(&[
        &[0, 1, 2, 3],
        &[0, 4, 5],
        &[0, 2, 3, 6, 7, 8, 9, 10, 11, 12, 17, 18, 19, 20, 21, 22, 23, 28, 29],
        &[0, 1, 6, 7, 23, 24, 25, 26, 27, 30, 31, 32, 33, 34, 35, 36, 37, 38],
        &[2, 3, 37, 39],
        &[0, 8, 9, 10, 11, 12, 30, 37, 40, 41, 42, 43, 44],
        &[0, 2, 3],
        &[0, 2, 3],
    ]);
    assert_eq!(query_groups(&[1.0; 46], &photoobj, 3), [vec![0, 1, 2, 4, 6, 7], vec![3], vec![5]]);
}

#[test]
fn the_queries_of_lineitem_are_grouped_better_than_in_table_4_7() {
    let usages = workload(&[
        &[4, 5, 6, 7, 8, 9, 10],
        &[0, 5, 6, 10],
        &Vec::from_iter(0..16),
        &[0, 2, 5, 6],
        &[4, 5, 6, 10],
        &[0, 2, 5, 6, 10],
        &[0, 1, 2, 5, 6],
        &[0, 1, 2, 4, 5, 6],
    ]);
    let (found, printed) = (query_groups(&[1.0; 16], &usages, 3), [vec![0], vec![4], vec![1, 2, 3, 5, 6, 7]]);
    assert_eq!(found, [vec![0], vec![1, 3, 4, 5, 6, 7], vec![2]]);
    let matrix = Matrix::of_queries(&[1.0; 16], &usages);
    let total = |groups: &[Vec<usize>]| groups.iter().map(|group| interest(&matrix, group)).sum::<f64>();
    assert!(total(&found) > total(&printed));
}

#[test]
fn bounding_loses_no_packing() {
    let mut random = numbers(1);
    for _ in 0..30 {
        let benefits: Vec<_> = (0..32).map(|_| (random(3) > 0).then(|| random(100) as f64)).collect();
        let total = |sets: &[Set]| {
            let gains = sets.iter().map(|&set| benefits[set as usize]);
            (gains.clone().filter(Option::is_none).count() <= 1).then(|| gains.flatten().sum::<f64>())
        };
        for count in 1..=5_usize {
            // Each number has a digit for each item, which is its group.
            let every = (0..count.pow(5)).filter_map(|number| {
                let mut sets = vec![0; count];
                items(31).for_each(|item| sets[number / count.pow(item as u32) % count] |= 1 << item);
                total(&sets).filter(|_| !sets.contains(&0))
            });
            let as_set = |group: &Vec<usize>| group.iter().map(|item| 1 << item).sum();
            let found = pack(&benefits, count).map(|groups| total(&Vec::from_iter(groups.iter().map(as_set))).unwrap());
            assert_eq!(found, every.reduce(f64::max));
        }
    }
}

#[test]
fn a_large_workload_keeps_its_families_apart() {
    // Each of four families of queries reads most of its own 400 columns.
    let mut random = numbers(2);
    let usage = |query: usize| Usage {
        columns: (0..1600).filter(|column| column % 4 == query % 4 && random(50) > 0).collect(),
        weight: 1.0,
    };
    let usages: Vec<_> = (0..200).map(usage).collect();
    let (columns, queries) = (column_groups(&[4.0; 1600], &usages), query_groups(&[4.0; 1600], &usages, 4));
    assert_partition(&columns, 1600);
    assert_partition(&queries, 200);
    assert!(columns.len() < 400, "{}", columns.len());
    for group in columns.iter().chain(&queries) {
        assert!(group.iter().all(|member| member % 4 == group[0] % 4), "{group:?}");
    }
}

#[test]
fn any_input_gives_a_partition() {
    let amounts = [0.0, 1.0, 3.0, 8.0, 500.0, -1.0, f64::NAN, f64::INFINITY, 1e-300];
    let mut random = numbers(3);
    for _ in 0..300 {
        let widths: Vec<f64> = (0..random(14)).map(|_| amounts[random(9)]).collect();
        let usages: Vec<_> = (0..random(14))
            .map(|_| Usage { columns: (0..random(9)).map(|_| random(15)).collect(), weight: amounts[random(9)] })
            .collect();
        assert_partition(&column_groups(&widths, &usages), widths.len());
        let replicas = random(13);
        let groups = query_groups(&widths, &usages, replicas);
        assert_partition(&groups, usages.len());
        assert!(groups.len() <= replicas.max(1));
    }
}

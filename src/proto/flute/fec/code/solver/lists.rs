//! Many short lists in one allocation: the rows or the columns of a sparse binary matrix.

use std::ops::Index;

#[derive(Default)]
pub(crate) struct Lists {
    items: Vec<u16>,
    /// List i is `items[bounds[i]..bounds[i + 1]]`. Empty until the first list is added.
    bounds: Vec<u32>,
}

impl Lists {
    pub(crate) fn len(&self) -> usize {
        self.bounds.len().saturating_sub(1)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[u16]> + Clone {
        let lists = self.bounds.windows(2);
        lists.map(|bounds| &self.items[bounds[0] as usize..bounds[1] as usize])
    }

    pub(crate) fn clear(&mut self) {
        self.items.clear();
        self.bounds.clear();
    }

    /// Adds a list, of the items that `fill` appends.
    pub(crate) fn push(&mut self, fill: impl FnOnce(&mut Vec<u16>)) {
        if self.bounds.is_empty() {
            self.bounds.push(0);
        }
        fill(&mut self.items);
        self.bounds.push(self.items.len() as u32);
    }

    /// Becomes `len` lists, holding the items that `entries` pairs with each list's index.
    pub(crate) fn group(&mut self, len: usize, entries: impl Iterator<Item = (u16, u16)> + Clone) {
        self.clear();
        self.bounds.resize(len + 1, 0);
        let bounds = self.bounds.as_mut_slice();
        let lists = entries.clone().map(|(list, _)| usize::from(list));
        lists.for_each(|list| bounds[list] += 1);
        let mut total = 0;
        for bound in bounds.iter_mut() {
            total += *bound;
            *bound = total;
        }
        // Filling each list from its end leaves its bound at its start.
        self.items.resize(total as usize, 0);
        let items = self.items.as_mut_slice();
        entries.for_each(|(list, item)| {
            let bound = &mut bounds[usize::from(list)];
            *bound -= 1;
            items[*bound as usize] = item;
        });
    }
}

impl Index<u16> for Lists {
    type Output = [u16];

    fn index(&self, list: u16) -> &[u16] {
        let list = usize::from(list);
        &self.items[self.bounds[list] as usize..self.bounds[list + 1] as usize]
    }
}

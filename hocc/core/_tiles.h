/* Moving a matrix tile out of packed tensors (gather) or into them (scatter).
   The structures mirror those of kernel.py; layout.py explains the tables. */
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORIZED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORIZED
#endif
#define INLINE static inline __attribute__((always_inline))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

enum { RANK = 12, IRREPS = 8, STRIP = 192 };
typedef uint32_t u32;

typedef struct {
    i64 width, first[IRREPS + 1]; /* tuples first[g] .. first[g + 1] have irrep g */
    const uint16_t *members;      /* [width][count] */
    const double *weights;        /* NULL: all are 1 */
} Tuples;

typedef struct { const Tuples *outer, *inner; } Side;

typedef struct {
    const int32_t *block; /* by outer index; negative: the block vanishes */
    const uint8_t *image; /* by outer index: which row of `sign` and `stride` applies */
    i64 images;
    const double *sign;
    const i64 *stride; /* [images][RANK]: of each axis in the inner index */
    i64 outer_stride[RANK];
    const u32 *table; /* inner index -> position in the block; NULL: they are equal */
    i64 has_signs;    /* entries are 4 * position + (0: plus, 1: minus, 2: vanishes) */
} Layout;

typedef struct {
    const Layout *layout;
    double *data;
    const i64 *start; /* of each block in `data`; negative: absent */
    i64 shift[RANK];  /* added to each index, for a window */
} Slot;

typedef struct { i64 slot; double coefficient; int8_t axis[2][RANK]; } Member;

/* A matrix operand: a sum of members. Tiles are contiguous along side[1]. */
typedef struct { Side side[2]; const Member *members; i64 count, weighted[2]; } Part;

/* Consecutive rows or columns of a tile that lie in one block. */
typedef struct { i64 outer, first, length, position; double weight; i64 indices; } Run;

static const int8_t IN_ORDER[RANK] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11};

enum { ASSIGN, ADD, SCATTER };

INLINE i64 count(const Tuples *t, int irrep) { return t->first[irrep + 1] - t->first[irrep]; }

INLINE i64 member(const Tuples *t, int n, i64 tuple) { return t->members[n * t->first[IRREPS] + tuple]; }

static i64 extent(Side side, int sector) {
    i64 total = 0;
    for (int g = 0; g < IRREPS; g++) total += count(side.outer, g) * count(side.inner, g ^ sector);
    return total;
}

/* The inner index of `length` tuples. Returns whether the indices are consecutive. */
VECTORIZED static int offsets(const Tuples *t, i64 first, i64 length, const i64 *stride,
                              const int8_t *axis, u32 base, u32 *restrict out) {
    for (i64 x = 0; x < length; x++) out[x] = base;
    for (int n = 0; n < t->width; n++) {
        const uint16_t *members = t->members + n * t->first[IRREPS] + first;
        u32 step = stride[axis[n]];
        for (i64 x = 0; step && x < length; x++) out[x] += members[x] * step;
    }
    u32 gaps = 0;
    for (i64 x = 1; x < length; x++) gaps |= out[x] - out[x - 1] - 1;
    return !gaps;
}

/* Cut the positions from .. to of a side into runs. `stride` gives each index's outer stride. */
static i64 split(Side side, int sector, i64 from, i64 to, const i64 *stride, int weighted, Run *runs) {
    const Tuples *outer = side.outer, *inner = side.inner;
    const i64 *inner_stride = stride + outer->width;
    int mixed = 0;
    for (int n = 0; n < inner->width; n++) mixed |= inner_stride[n] != 0;
    i64 made = 0, base = 0, at = from;
    for (int g = 0; g < IRREPS; g++) {
        i64 size = count(inner, g ^ sector), end = base + size * count(outer, g);
        if (at < MIN(end, to)) {
            i64 tuple = outer->first[g] + (at - base) / size, skip = (at - base) % size;
            for (; at < MIN(end, to); tuple++, skip = 0) {
                Run run = {0, inner->first[g ^ sector] + skip, MIN(size - skip, to - at), at - from, 1};
                for (int n = 0; n < outer->width; n++) run.outer += member(outer, n, tuple) * stride[n];
                if (weighted && outer->weights) run.weight = outer->weights[tuple];
                at += run.length;
                if (!mixed) runs[made++] = run;
                for (i64 x = 0, last = -1; mixed && x < run.length; x += STRIP) {
                    u32 indices[STRIP];
                    i64 length = MIN(STRIP, run.length - x);
                    offsets(inner, run.first + x, length, inner_stride, IN_ORDER, run.outer, indices);
                    for (i64 y = 0; y < length; last = indices[y++]) {
                        if (indices[y] == last) runs[made - 1].length++;
                        else runs[made++] = (Run){indices[y], run.first + x + y, 1, run.position + x + y, run.weight};
                    }
                }
            }
        }
        base = end;
    }
    return made;
}

/* A tile holds doubles, or floats if `single`. */
typedef struct { int sector, single; i64 from[2], to[2], step; void *data; } Tile;

INLINE void *cell_at(void *cells, i64 n, int single) { return (char *)cells + n * (single ? 4 : 8); }

/* The part of a tile that lies in one block. */
typedef struct {
    double *block;
    void *cells;
    double scale;
    const u32 *rows, *columns;
    i64 height, width, row_step, column_step;
} Patch;

INLINE void move_element(int op, int single, double *stored, void *cell, double scale) {
    if (op == SCATTER) *stored += scale * (single ? *(float *)cell : *(double *)cell);
    else if (single) *(float *)cell = op == ADD ? *(float *)cell + (float)(scale * *stored) : (float)(scale * *stored);
    else *(double *)cell = op == ADD ? *(double *)cell + scale * *stored : scale * *stored;
}

/* Strips of columns keep the lines of a transposed block in the first-level cache. */
INLINE void move_indexed(int op, int single, int lookup, const u32 *table, Patch p, i64 column_step) {
    const double scales[3] = {p.scale, -p.scale, 0};
    for (i64 from = 0; from < p.width; from += STRIP) {
        i64 to = MIN(from + STRIP, p.width);
        for (i64 r = 0; r < p.height; r++) {
            void *cells = cell_at(p.cells, r * p.row_step, single);
            double *line = lookup ? p.block : p.block + p.rows[r];
            const u32 *entries = lookup ? table + p.rows[r] : NULL;
            __asm__("" : "+r"(line), "+r"(entries)); /* or the row is added again for every element */
#pragma GCC unroll 4
            for (i64 c = from; c < to; c++) {
                u32 x = lookup ? entries[p.columns[c]] : p.columns[c];
                move_element(op, single, line + (lookup == 2 ? x >> 2 : x), cell_at(cells, c * column_step, single),
                             lookup == 2 ? scales[x & 3] : p.scale);
            }
        }
    }
}

INLINE void move_consecutive(int op, int single, Patch p) {
    for (i64 r = 0; r < p.height; r++) {
        double *restrict stored = p.block + p.rows[r] + p.columns[0];
        void *restrict cells = cell_at(p.cells, r * p.row_step, single);
        for (i64 c = 0; c < p.width; c++) move_element(op, single, stored + c, cell_at(cells, c, single), p.scale);
    }
}

/* Each combination of the flags gets a loop of its own. */
#define FOR_EACH_KIND(CALL, ...)                                                                   \
    switch (2 * op + single) {                                                                     \
    case 2 * ASSIGN: return CALL(ASSIGN, 0, __VA_ARGS__);                                          \
    case 2 * ASSIGN + 1: return CALL(ASSIGN, 1, __VA_ARGS__);                                      \
    case 2 * ADD: return CALL(ADD, 0, __VA_ARGS__);                                                \
    case 2 * ADD + 1: return CALL(ADD, 1, __VA_ARGS__);                                            \
    case 2 * SCATTER: return CALL(SCATTER, 0, __VA_ARGS__);                                        \
    default: return CALL(SCATTER, 1, __VA_ARGS__);                                                 \
    }

VECTORIZED static void move_lines(int op, int single, const Patch *p) { FOR_EACH_KIND(move_consecutive, *p) }

INLINE void move_by_table(int op, int single, int lookup, const u32 *table, Patch p) {
    if (p.width < 8 && p.height > p.width)
        p = (Patch){p.block, p.cells, p.scale, p.columns, p.rows, p.width, p.height, 1, p.row_step};
    if (lookup == 2) move_indexed(op, single, 2, table, p, p.column_step);
    else if (p.column_step == 1) lookup ? move_indexed(op, single, 1, table, p, 1) : move_indexed(op, single, 0, table, p, 1);
    else lookup ? move_indexed(op, single, 1, table, p, p.column_step) : move_indexed(op, single, 0, table, p, p.column_step);
}

/* `lookup` is 0 if the indices are positions, 1 if they index `table`, 2 if its entries have signs. */
static void move_patch(int op, int single, int lookup, const u32 *table, int consecutive, const Patch *p) {
    if (consecutive && !lookup && p->width >= 8) return move_lines(op, single, p);
    FOR_EACH_KIND(move_by_table, lookup, table, *p)
}

/* Turn the indices of a single row into positions. Returns whether those are consecutive. */
static int look_up(const u32 *entries, u32 *indices, i64 length) {
    u32 gaps = 0;
    for (i64 x = 0; x < length; x++) indices[x] = entries[indices[x]], gaps |= indices[x] - indices[0] - x;
    return !gaps;
}

static void move_member(int op, const Part *part, const Member *m, const Slot *slot, const Tile *tile,
                        double scale, int locking) {
    const Layout *layout = slot->layout;
    i64 height = tile->to[0] - tile->from[0], width = tile->to[1] - tile->from[1];
    i64 images = layout->images, made[2], shift = 0;
    Run *rows = scratch(RUNS, (height + width) * sizeof(Run)), *columns = rows + height;
    u32 *row_index = scratch(OFFSETS, images * (height + width) * sizeof(u32));
    if (!rows || !row_index) return;
    u32 *column_index = row_index + images * height;
    const int8_t *inner_axis[2];
    for (int s = 0; s < 2; s++) {
        Side side = part->side[s];
        i64 stride[RANK];
        for (int n = 0; n < side.outer->width + side.inner->width; n++) stride[n] = layout->outer_stride[m->axis[s][n]];
        made[s] = split(side, tile->sector, tile->from[s], tile->to[s], stride, part->weighted[s], s ? columns : rows);
        inner_axis[s] = m->axis[s] + side.outer->width;
    }
    for (int n = 0; n < RANK; n++) shift += slot->shift[n] * layout->outer_stride[n];
    for (i64 n = 0; n < made[0]; n++) { /* runs over the same inner tuples share their indices */
        int same = n && rows[n].first == rows[n - 1].first && rows[n].length == rows[n - 1].length;
        rows[n].indices = same ? rows[n - 1].indices : rows[n].position;
    }
    /* If the rows move no inner index, the table is read once for all of them. */
    static const u32 origin;
    int lookup = !!layout->table + layout->has_signs, flat = lookup == 1 && !part->side[0].inner->width;
    struct { i64 first, length; int consecutive, rows_ready; } cache[images];
    memset(cache, 0, sizeof cache);
    int held = -1;
    for (const Run *c = columns; c < columns + made[1]; c++) {
        for (const Run *r = rows; r < rows + made[0]; r++) {
            i64 outer = shift + r->outer + c->outer, block = layout->block[outer];
            void *cells = cell_at(tile->data, r->position * tile->step + c->position, tile->single);
            if (block < 0 || slot->start[block] < 0) {
                for (i64 x = 0; op == ASSIGN && x < r->length; x++)
                    memset(cell_at(cells, x * tile->step, tile->single), 0, (tile->single ? 4 : 8) * c->length);
                continue;
            }
            int image = layout->image[outer];
            const i64 *stride = layout->stride + image * RANK;
            if (!cache[image].rows_ready) {
                u32 base = 0;
                for (int n = 0; n < RANK; n++) base += slot->shift[n] * stride[n];
                for (const Run *q = rows; q < rows + made[0]; q++)
                    if (q->indices == q->position)
                        offsets(part->side[0].inner, q->first, q->length, stride, inner_axis[0], base, row_index + image * height + q->position);
                cache[image].rows_ready = 1;
            }
            u32 *indices = column_index + image * width;
            if (cache[image].first != c->first || cache[image].length != c->length) {
                cache[image].first = c->first, cache[image].length = c->length;
                cache[image].consecutive = offsets(part->side[1].inner, c->first, c->length, stride, inner_axis[1], 0, indices);
                if (flat) cache[image].consecutive = look_up(layout->table + row_index[image * height], indices, c->length);
            }
            if (locking && held != block % LOCKS) {
                if (held >= 0) unlock(held);
                lock(held = block % LOCKS);
            }
            move_patch(op, tile->single, flat ? 0 : lookup, layout->table, cache[image].consecutive,
                       &(Patch){slot->data + slot->start[block], cells,
                               scale * m->coefficient * layout->sign[image] * r->weight * c->weight,
                               flat ? &origin : row_index + image * height + r->indices, indices, r->length, c->length, tile->step, 1});
        }
    }
    if (held >= 0) unlock(held);
}

/* Weights of outer tuples go into the scale of a run; those of inner tuples take this pass. */
static void weigh(const Part *part, const Tile *tile) {
    static const i64 no_strides[RANK];
    for (int s = 0; s < 2; s++) {
        const double *weights = part->side[s].inner->weights;
        if (!part->weighted[s] || !weights) continue;
        Run *runs = scratch(RUNS, (tile->to[s] - tile->from[s]) * sizeof(Run));
        i64 made = runs ? split(part->side[s], tile->sector, tile->from[s], tile->to[s], no_strides, 0, runs) : 0;
        i64 along = s ? 1 : tile->step, across = s ? tile->step : 1, lines = tile->to[!s] - tile->from[!s];
        for (const Run *run = runs; run < runs + made; run++)
            for (i64 x = 0; x < run->length; x++)
                for (i64 y = 0; weights[run->first + x] != 1 && y < lines; y++) {
                    i64 cell = (run->position + x) * along + y * across;
                    if (tile->single) ((float *)tile->data)[cell] *= weights[run->first + x];
                    else ((double *)tile->data)[cell] *= weights[run->first + x];
                }
    }
}

static void gather(const Part *part, const Slot *const *slots, const Tile *tile) {
    for (const Member *m = part->members; m < part->members + part->count; m++)
        move_member(m == part->members ? ASSIGN : ADD, part, m, slots[m->slot], tile, 1, 0);
    weigh(part, tile);
}

static void scatter(const Part *part, const Slot *const *slots, const Tile *tile, double scale, int locking) {
    weigh(part, tile);
    for (const Member *m = part->members; m < part->members + part->count; m++)
        move_member(SCATTER, part, m, slots[m->slot], tile, scale, locking);
}

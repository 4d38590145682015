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

enum { RANK = 12, IRREPS = 8 };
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
typedef struct { i64 outer, first, length, position; double weight; } Run;

enum { ASSIGN, ADD, SCATTER };

INLINE i64 count(const Tuples *t, int irrep) { return t->first[irrep + 1] - t->first[irrep]; }

INLINE i64 member(const Tuples *t, int n, i64 tuple) { return t->members[n * t->first[IRREPS] + tuple]; }

static i64 extent(Side side, int sector) {
    i64 total = 0;
    for (int g = 0; g < IRREPS; g++) total += count(side.outer, g) * count(side.inner, g ^ sector);
    return total;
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
                for (i64 x = 0; mixed && x < run.length; x++) {
                    i64 index = run.outer;
                    for (int n = 0; n < inner->width; n++) index += member(inner, n, run.first + x) * inner_stride[n];
                    if (x && runs[made - 1].outer == index) runs[made - 1].length++;
                    else runs[made++] = (Run){index, run.first + x, 1, run.position + x, run.weight};
                }
            }
        }
        base = end;
    }
    return made;
}

/* The inner index of `length` tuples. Returns whether the indices are consecutive. */
VECTORIZED static int offsets(const Tuples *t, i64 first, i64 length, const i64 *stride,
                              const int8_t *axis, u32 base, u32 *restrict out) {
    for (i64 x = 0; x < length; x++) out[x] = base;
    for (int n = 0; n < t->width; n++) {
        const uint16_t *members = t->members + n * t->first[IRREPS] + first;
        u32 step = stride[axis[n]];
        for (i64 x = 0; x < length; x++) out[x] += members[x] * step;
    }
    u32 gaps = 0;
    for (i64 x = 1; x < length; x++) gaps |= out[x] - out[x - 1] - 1;
    return !gaps;
}

typedef struct {
    double *block, *tile, scale;
    const u32 *rows, *columns;
    i64 height, width, row_step, column_step;
} Patch;

INLINE void move_element(int op, double *stored, double *cell, double scale) {
    if (op == ASSIGN) *cell = scale * *stored;
    else if (op == ADD) *cell += scale * *stored;
    else *stored += scale * *cell;
}

/* Strips of columns keep the lines of a transposed block in the first-level cache. */
INLINE void move_indexed(int op, int lookup, const u32 *table, Patch p) {
    const double scales[3] = {p.scale, -p.scale, 0};
    for (i64 from = 0; from < p.width; from += 192) {
        i64 to = MIN(from + 192, p.width);
        for (i64 r = 0; r < p.height; r++) {
            double *cell = p.tile + r * p.row_step + from * p.column_step, *line = p.block + p.rows[r];
            const u32 *entries = lookup ? table + p.rows[r] : NULL;
#pragma GCC unroll 4
            for (i64 c = from; c < to; c++, cell += p.column_step) {
                u32 x = lookup ? entries[p.columns[c]] : p.columns[c];
                if (lookup == 2) move_element(op, p.block + (x >> 2), cell, scales[x & 3]);
                else move_element(op, (lookup ? p.block : line) + x, cell, p.scale);
            }
        }
    }
}

INLINE void move_consecutive(int op, Patch p) {
    for (i64 r = 0; r < p.height; r++) {
        double *restrict stored = p.block + p.rows[r] + p.columns[0], *restrict cells = p.tile + r * p.row_step;
        for (i64 c = 0; c < p.width; c++) move_element(op, stored + c, cells + c, p.scale);
    }
}

VECTORIZED static void move_lines(int op, const Patch *p) {
    if (op == ASSIGN) move_consecutive(ASSIGN, *p);
    else if (op == ADD) move_consecutive(ADD, *p);
    else move_consecutive(SCATTER, *p);
}

INLINE void move_by_table(int op, const Layout *layout, Patch p) {
    if (!layout->table) move_indexed(op, 0, NULL, p);
    else if (!layout->has_signs) move_indexed(op, 1, layout->table, p);
    else move_indexed(op, 2, layout->table, p);
}

INLINE void move_patch(int op, const Layout *layout, int consecutive, Patch p) {
    if (consecutive && !layout->table && p.width >= 8) return move_lines(op, &p);
    if (p.width < 8 && p.height > p.width)
        p = (Patch){p.block, p.tile, p.scale, p.columns, p.rows, p.width, p.height, 1, p.row_step};
    if (op == ASSIGN) move_by_table(ASSIGN, layout, p);
    else if (op == ADD) move_by_table(ADD, layout, p);
    else move_by_table(SCATTER, layout, p);
}

typedef struct { int sector; i64 from[2], to[2], step; double *data; } Tile;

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
    struct { i64 first, length; int consecutive, rows_ready; } cache[images];
    memset(cache, 0, sizeof cache);
    int held = -1;
    for (const Run *c = columns; c < columns + made[1]; c++) {
        for (const Run *r = rows; r < rows + made[0]; r++) {
            i64 outer = shift + r->outer + c->outer, block = layout->block[outer];
            double *cells = tile->data + r->position * tile->step + c->position;
            if (block < 0 || slot->start[block] < 0) {
                for (i64 x = 0; op == ASSIGN && x < r->length; x++) memset(cells + x * tile->step, 0, 8 * c->length);
                continue;
            }
            int image = layout->image[outer];
            const i64 *stride = layout->stride + image * RANK;
            if (!cache[image].rows_ready) {
                u32 base = 0;
                for (int n = 0; n < RANK; n++) base += slot->shift[n] * stride[n];
                for (const Run *q = rows; q < rows + made[0]; q++) {
                    u32 *out = row_index + image * height + q->position;
                    if (!part->side[0].inner->width) *out = base;
                    else offsets(part->side[0].inner, q->first, q->length, stride, inner_axis[0], base, out);
                }
                cache[image].rows_ready = 1;
            }
            u32 *indices = column_index + image * width;
            if (cache[image].first != c->first || cache[image].length != c->length) {
                cache[image].first = c->first, cache[image].length = c->length;
                cache[image].consecutive = offsets(part->side[1].inner, c->first, c->length, stride, inner_axis[1], 0, indices);
            }
            if (locking && held != block % LOCKS) {
                if (held >= 0) unlock(held);
                lock(held = block % LOCKS);
            }
            move_patch(op, layout, cache[image].consecutive,
                       (Patch){slot->data + slot->start[block], cells,
                               scale * m->coefficient * layout->sign[image] * r->weight * c->weight,
                               row_index + image * height + r->position, indices, r->length, c->length, tile->step, 1});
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
                for (i64 y = 0; weights[run->first + x] != 1 && y < lines; y++)
                    tile->data[(run->position + x) * along + y * across] *= weights[run->first + x];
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

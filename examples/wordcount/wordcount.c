// Count the lines, words and bytes of stdin, like wc. Build it with ./build.sh.
//
// It uses no C library, only two WASI calls, which keeps the module under a kilobyte.
// An ordinary program with main() and stdio works as well.

typedef struct {
    void *data;
    unsigned size;
} buffer;

#define WASI(name) __attribute__((import_module("wasi_snapshot_preview1"), import_name(#name)))
WASI(fd_read) int fd_read(int fd, const buffer *buffers, unsigned count, unsigned *done);
WASI(fd_write) int fd_write(int fd, const buffer *buffers, unsigned count, unsigned *done);

// Writes a number and the character after it so that they end at `end`; returns their start.
static char *prepend(char *end, unsigned number, char after) {
    *--end = after;
    do {
        *--end = '0' + number % 10;
    } while (number /= 10);
    return end;
}

void _start(void) {
    // Every WASI call costs fuel, so read in large pieces.
    static unsigned char piece[65536];
    unsigned lines = 0, words = 0, bytes = 0, done;
    int in_word = 0;

    while (fd_read(0, &(buffer){piece, sizeof piece}, 1, &done) == 0 && done > 0) {
        for (unsigned i = 0; i < done; i++) {
            int space = piece[i] == ' ' || (piece[i] >= '\t' && piece[i] <= '\r');
            lines += piece[i] == '\n';
            words += !space && !in_word;
            in_word = !space;
        }
        bytes += done;
    }

    char line[33], *end = line + sizeof line;
    char *start = prepend(prepend(prepend(end, bytes, '\n'), words, ' '), lines, ' ');
    if (fd_write(1, &(buffer){start, end - start}, 1, &done) != 0) __builtin_trap();
}
